"""The four simulations of Palowitch et al. (Biometrics 2018), with acmescan's own fits."""
