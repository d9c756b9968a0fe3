"""The experiments of Nguyen and Chen, arXiv:1804.06363. docs/paper.md has what they show."""
