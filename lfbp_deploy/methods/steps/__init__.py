"""The steps that methods are made of. Each is written once, in the operations of a `Workspace`."""
