# Installs the module as any other: cmake -B build && cmake --install build
# There is nothing to compile.
cmake_minimum_required(VERSION 3.16)
project(gr-viterbinet LANGUAGES NONE)

include(cmake/gnuradio_python.cmake)

set(package ${GR_PYTHON_DIR}/gnuradio/viterbinet)
set(examples share/gnuradio/examples/viterbinet)

install(DIRECTORY gr-viterbinet/python/gnuradio/viterbinet/ DESTINATION ${package}
        PATTERN __pycache__ EXCLUDE)
foreach(folder share/gnuradio/grc/blocks ${package}/grc)
    install(DIRECTORY gr-viterbinet/grc/ DESTINATION ${folder} FILES_MATCHING PATTERN *.yml)
endforeach()
foreach(folder ${examples} ${package}/examples)
    install(DIRECTORY examples/ DESTINATION ${folder} FILES_MATCHING PATTERN *.grc
        PATTERN README.md PATTERN gmsk_bursts.py)
endforeach()

configure_file(cmake/viterbinet.in viterbinet @ONLY)
install(PROGRAMS ${PROJECT_BINARY_DIR}/viterbinet DESTINATION bin)

add_custom_target(uninstall
    COMMAND ${CMAKE_COMMAND} -P ${PROJECT_SOURCE_DIR}/cmake/uninstall.cmake
    VERBATIM)
