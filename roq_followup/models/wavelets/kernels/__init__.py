"""The compiled code of the wavelets. An edit of any file here compiles it all again."""
