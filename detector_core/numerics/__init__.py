"""Array types, the kernel decorator and vector lanes."""
