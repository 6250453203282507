def workers_of(process):
    """Return a psutil process's loky workers, without the helpers that track its semaphores."""
    return [child for child in process.children() if "popen_loky" in " ".join(child.cmdline())]
