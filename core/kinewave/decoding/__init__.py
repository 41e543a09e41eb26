"""The one decoding path: events → features → bins → lag ring → transforms → decoder → estimate."""
