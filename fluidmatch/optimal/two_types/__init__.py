"""Two worker types, and a job that takes many thousands of periods to tell them apart."""
