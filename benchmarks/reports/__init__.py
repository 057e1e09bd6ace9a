"""Tables and a picture of the stored records."""
