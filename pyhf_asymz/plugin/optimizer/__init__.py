"""`Optimizer`: our solver behind all of `pyhf.infer`."""
