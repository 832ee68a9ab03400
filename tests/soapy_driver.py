"""Building the test driver, and hiding every other, so that nothing can reach a radio."""

import ctypes
import ctypes.util
import os
import subprocess
from pathlib import Path
from shutil import which

SOURCE = Path(__file__).with_name("soapy_file_driver.cpp")


def can_build():
    return which("g++") and Path("/usr/include/SoapySDR").is_dir()


def install(folder, setenv=os.environ.__setitem__):
    """From now on, SoapySDR loads only our driver, in this process and in its children."""
    module = Path(folder, "file.so")
    flags = ["-O2", "-fcx-limited-range", "-shared", "-fPIC", "-pthread"]
    subprocess.run(["g++", *flags, SOURCE, "-o", module, "-lSoapySDR"], check=True)
    setenv("SOAPY_SDR_ROOT", str(folder))  # In place of /usr and /usr/local.
    setenv("SOAPY_SDR_PLUGIN_PATH", str(folder))
    list_modules = ctypes.CDLL(ctypes.util.find_library("SoapySDR")).SoapySDR_listModules
    list_modules.restype, count = ctypes.POINTER(ctypes.c_char_p), ctypes.c_size_t()
    assert list_modules(ctypes.byref(count))[: count.value] == [os.fsencode(module)]


def device(mode, options="", air="air"):
    """SoapySDR's arguments for a modelled radio. A lost stop is logged, and does not hang."""
    return f"driver=viterbinet_file,mode={mode},path={Path(air).resolve()},hangs=0,{options}"


def log(air="air"):
    return Path(f"{air}.log").read_text().splitlines()
