"""What the Snakefile calls. This alone knows Snakemake, whose objects the Snakefile hands over."""
