"""The four public models, and the tests that fit several of them from one formula."""
