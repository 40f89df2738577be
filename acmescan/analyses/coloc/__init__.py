"""Colocalisation: which credible sets share their causal variant with a signal of a GWAS.

- `product`: the command, which takes the modules below in their order.
- `windows`: reads the credible sets' Bayes factors, a gene at a time.
- `matching`: finds the variants of another study among ours, whichever way their alleles are given.
- `gwas`: the signals in summary statistics, whose `columns` differ from program to program.
- `finemapped`: the signals in another study's table of Bayes factors.
- `posterior`: the probability that two signals have one cause.
- `effects`: what needs the genotypes, which is the fold change and the check for a second signal.
- `findings`: the files that are written, and their summary.

The other study is called the GWAS throughout, even where its trait is another gene's expression.
"""
