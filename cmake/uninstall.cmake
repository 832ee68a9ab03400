# Removes what `cmake --install` listed, and the module's own folders with the caches in them.

if(NOT EXISTS ${CMAKE_CURRENT_BINARY_DIR}/install_manifest.txt)
    message(FATAL_ERROR "Nothing was installed from this build folder.")
endif()
file(STRINGS ${CMAKE_CURRENT_BINARY_DIR}/install_manifest.txt installed ENCODING UTF-8)
foreach(path IN LISTS installed)
    set(path "$ENV{DESTDIR}${path}")
    get_filename_component(folder "${path}" DIRECTORY)
    file(REMOVE "${path}")
    if(EXISTS "${path}")
        message(FATAL_ERROR "Cannot remove ${path}. Run this as the user who installed it.")
    endif()
    file(GLOB left "${folder}/*")
    if(path MATCHES "/gnuradio/viterbinet/__init__\\.py$"
       OR (folder MATCHES "/examples/viterbinet$" AND NOT left))
        file(REMOVE_RECURSE "${folder}")
    endif()
endforeach()
