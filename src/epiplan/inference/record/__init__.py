"""How earlier forecasts fared, and the correction that is learnt from that."""
