"""An algorithm that follows a record, and its compiled programs."""
