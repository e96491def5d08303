"""The one check that every recording of a call goes through."""
