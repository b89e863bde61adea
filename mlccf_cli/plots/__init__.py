"""The pictures of ``--plot``. Only this package imports matplotlib."""
