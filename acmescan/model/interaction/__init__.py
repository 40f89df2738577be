"""The test of whether a pair's fold change depends on a context, such as a treatment or age.

- `context`: the context's values, and the features, sides and groups that are made from them.
- `pairs`: the test and the estimate for every pair. Start reading here.
- `damping`: keeps the pseudocount from looking like an interaction.
- `space`: whitens the samples and finds the clusters of relatives.
- `sums`: the loops over the samples, whose buffers `layouts` describes.
"""
