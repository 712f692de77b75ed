"""The paper's studies: what each varies, and its figures and tables."""
