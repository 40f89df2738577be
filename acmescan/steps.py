"""The register of everything that writes into a result folder. A new product is a line here.

Classes are given by name and imported only when needed. Each stands after those that it is
made from, because `acmescan run` takes them in this order.
"""

# Subclasses of `jobs.step.Step`. `status`, `finalize` and `submit` serve these.
STEPS = {
    "scan": "acmescan.scan.step:Scan",
    "permute": "acmescan.analyses.permute.step:Permute",
    "multisnp": "acmescan.analyses.multisnp:MultiSnp",
    "finemap": "acmescan.analyses.finemap.step:FineMap",
}

# Subclasses of `jobs.product.SimpleProduct`, which are made in one go.
OTHER_PRODUCTS = {
    "coloc": "acmescan.analyses.coloc.product:Coloc",
    "diagnose": "acmescan.analyses.diagnose.driver:Diagnostics",
    "report": "acmescan.report.products:Report",
}
