def choose_gpu(*a):
    return None
