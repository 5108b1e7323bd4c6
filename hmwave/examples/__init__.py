"""Test simulators and their study files."""
