"""The compiled code. An edit of any file here compiles it all again, and the follow-up's kernels too."""
