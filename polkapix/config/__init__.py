"""The configuration's schema and how a file becomes one."""
