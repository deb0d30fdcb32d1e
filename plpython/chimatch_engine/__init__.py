"""The steps of a run, shared by the server and the orchestrator. Private, like the kernel."""
