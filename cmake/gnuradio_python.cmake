# Sets PYTHON_EXECUTABLE and GR_PYTHON_DIR, unless they were given, as GNU Radio's own modules do.

if(PYTHON_EXECUTABLE)
    set(candidates ${PYTHON_EXECUTABLE})
else()
    set(candidates python3 /usr/bin/python3)
endif()
foreach(candidate IN LISTS candidates)
    execute_process(
        COMMAND ${candidate} -c "from gnuradio import gr; import sys; print(sys.executable, end='')"
        RESULT_VARIABLE failed OUTPUT_VARIABLE found ERROR_QUIET)
    if(NOT failed)
        break()
    endif()
endforeach()
if(failed)
    list(JOIN candidates " or " tried)
    message(FATAL_ERROR "GNU Radio does not import in ${tried}. "
                        "Install GNU Radio 3.10, or name its Python with -DPYTHON_EXECUTABLE=PATH.")
endif()
set(PYTHON_EXECUTABLE ${found} CACHE FILEPATH "The interpreter that GNU Radio was built for")

set(GR_PYTHON_DIR "" CACHE STRING "Where Python packages go, relative to the prefix")
if(NOT GR_PYTHON_DIR)
    execute_process(COMMAND ${PYTHON_EXECUTABLE} -c [[
import os, site, sys
searched = (os.path.relpath(folder, sys.argv[1]) for folder in site.getsitepackages())
usual = "lib/python%d.%d/site-packages" % sys.version_info[:2]
print(next((folder for folder in searched if folder.startswith("lib")), usual), end="")
]] ${CMAKE_INSTALL_PREFIX} OUTPUT_VARIABLE GR_PYTHON_DIR)
endif()

message(STATUS "Python: ${PYTHON_EXECUTABLE}, with packages in PREFIX/${GR_PYTHON_DIR}")
message(STATUS "CMake installs no Python dependency: `viterbinet doctor` names any that is missing")
