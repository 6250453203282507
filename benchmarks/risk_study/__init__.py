"""Do searches finish, and do their plans keep the stated risk? Generated problems, judged apart.

Only `trial` imports epiplan. The simulator needs a C compiler, `cc`.
"""
