"""Policies, and the flows of workers that they induce: equations (1)-(6)."""
