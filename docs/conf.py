import hashlib
import os
import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

project = html_title = "pymc_gf"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "api_links"]
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_show_copyright = False
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
default_role = "code"

autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseCovariance, Covariance, LinearOperator, Stationary",
}
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

# A tutorial runs again when its code or the package's has changed.
sources = b"".join(path.read_bytes() for path in sorted(HERE.parent.glob("pymc_gf/**/*.py")))
digest = hashlib.sha256(sources).hexdigest()[:12]
nb_execution_cache_path = str(HERE.parent / "build" / "tutorials" / digest)
nb_execution_mode = "cache"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 1200
nb_merge_streams = True
# The tutorials' kernels run `quiet.py` before their first cell.
os.environ["IPYTHONDIR"] = str(HERE.parent / "build" / "ipython")
os.environ["PYTHONSTARTUP"] = str(HERE / "quiet.py")
