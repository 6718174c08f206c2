"""Policy graphs: their form, their steps of many periods, and their exact flows."""
