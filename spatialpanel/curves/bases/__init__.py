"""B-splines, surfaces and local linear fits as linear operators, with no model around them."""
