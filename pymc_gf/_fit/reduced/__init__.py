"""`gf.marginalize` and `gf.recover`: the stages of `gf.fit`, with another sampler between them."""
