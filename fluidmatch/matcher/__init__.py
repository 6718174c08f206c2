"""The live matcher: the policies of the simulator, driven by real workers, jobs and outcomes."""
