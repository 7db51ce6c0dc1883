"""The iteration for one problem: the step, the methods, and the tests that end a solve."""
