"""Keep what depends on the machine out of the tutorials' output: paths, and notes on compiling."""

import logging
import warnings

warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\n"
warnings.filterwarnings("ignore", "IProgress not found")
logging.getLogger("pymc").addFilter(lambda record: "is compiling" not in record.getMessage())
