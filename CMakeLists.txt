cmake_minimum_required(VERSION 3.18)
project(rglm LANGUAGES NONE)

install(DIRECTORY datasets/ DESTINATION rglm/datasets/data FILES_MATCHING
        PATTERN "*.csv" PATTERN "*.json" PATTERN "*.md" PATTERN "__pycache__" EXCLUDE)

# Without the means to compile, the package still installs and runs on its NumPy pass.
option(RGLM_REQUIRE_NATIVE "Fail instead of installing without the extension" OFF)
macro(do_without_extension reason)
  if(RGLM_REQUIRE_NATIVE)
    message(FATAL_ERROR "rglm's extension cannot be built: ${reason}")
  endif()
  message(WARNING "rglm will run on its slower NumPy pass: ${reason}")
  return()
endmacro()

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  do_without_extension("no C++ compiler was found")
endif()
enable_language(CXX)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #include <optional>
  typedef double vec __attribute__((vector_size(16)));
  int main() { vec x{}; x = x > 0 ? x : x + 1; return std::optional<int>(0).value(); }" RGLM_HAS_VECTORS)
if(NOT RGLM_HAS_VECTORS)
  do_without_extension("the compiler lacks C++17 or the vector types of GCC and Clang")
endif()
check_cxx_source_compiles("
  #ifndef __x86_64__
  #error
  #endif
  int main() {}" RGLM_X86)

find_package(Python 3.10 COMPONENTS Interpreter Development.Module)
if(NOT Python_Development.Module_FOUND)
  do_without_extension("Python's headers were not found")
endif()
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(native ${CMAKE_CURRENT_SOURCE_DIR}/rglm/engine/native)
nanobind_add_module(_kernel NB_STATIC NOMINSIZE ${native}/module.cpp ${native}/descent.cpp)
target_link_libraries(_kernel PRIVATE Threads::Threads)

# rglm/engine/native/__init__.py compares this hash before a checkout borrows an installed extension.
file(GLOB sources CONFIGURE_DEPENDS ${native}/*.cpp ${native}/*.hpp)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source ${sources})
  file(SHA256 ${source} digest)
  string(APPEND digests ${digest})
endforeach()
string(SHA256 source_hash "${digests}")
target_compile_definitions(_kernel PRIVATE RGLM_SOURCE_HASH="${source_hash}")

function(add_kernel name)
  add_library(kernel_${name} OBJECT ${native}/kernel.cpp)
  set_target_properties(kernel_${name} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  set(options -O3 -fno-math-errno -ffp-contract=fast ${ARGN})
  if(MSVC)
    list(TRANSFORM options PREPEND /clang:)
  endif()
  target_compile_options(kernel_${name} PRIVATE ${options})
  target_compile_definitions(kernel_${name} PRIVATE RGLM_KERNEL=kernel_${name})
  target_link_libraries(_kernel PRIVATE kernel_${name})
endfunction()

add_kernel(baseline)
if(RGLM_X86)
  target_compile_definitions(_kernel PRIVATE RGLM_X86)
  add_kernel(avx2 -mavx2 -mfma)
  add_kernel(avx512 -mavx512f -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512)
endif()

install(TARGETS _kernel LIBRARY DESTINATION rglm/engine/native)
