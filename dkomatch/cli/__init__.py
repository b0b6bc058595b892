"""The ``dkomatch`` command. Private."""
