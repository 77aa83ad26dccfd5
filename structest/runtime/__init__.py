"""Where and how computations run: devices, threads, compiled code, tasks and progress."""
