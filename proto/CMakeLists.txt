# Generates the code of FILES in a folder. The library has the messages alone, for code that has no
# use for gRPC's headers. The clients of the SERVICES are in another, whose name ends in _stubs.
function(proto_libraries folder messages)
  cmake_parse_arguments(PARSE_ARGV 2 "" "" "" "FILES;SERVICES")
  set(files ${_FILES} ${_SERVICES})
  list(TRANSFORM files REPLACE ".+" "${CMAKE_CURRENT_SOURCE_DIR}/${folder}/\\0.proto"
       OUTPUT_VARIABLE inputs)
  foreach(name IN LISTS files)
    set(stem ${CMAKE_CURRENT_BINARY_DIR}/${folder}/${name})
    list(APPEND message_files ${stem}.pb.cc ${stem}.pb.h)
    set(outputs ${stem}.pb.cc ${stem}.pb.h)
    set(grpc_flags)
    if(name IN_LIST _SERVICES)
      list(APPEND service_files ${stem}.grpc.pb.cc ${stem}.grpc.pb.h)
      list(APPEND outputs ${stem}.grpc.pb.cc ${stem}.grpc.pb.h)
      set(grpc_flags --grpc_out=. --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN})
    endif()
    add_custom_command(
      OUTPUT ${outputs}
      COMMAND protobuf::protoc -I${CMAKE_CURRENT_SOURCE_DIR} --cpp_out=. ${grpc_flags}
              ${folder}/${name}.proto
      DEPENDS ${inputs}
      COMMENT "Generating ${folder}/${name}")
  endforeach()

  add_library(${messages} STATIC ${message_files})
  # Generated files define the same static names, so they cannot share a unit.
  set_target_properties(${messages} PROPERTIES UNITY_BUILD OFF)
  target_include_directories(${messages} SYSTEM PUBLIC ${CMAKE_CURRENT_BINARY_DIR})
  target_link_libraries(${messages} PUBLIC protobuf::libprotobuf)
  if(_SERVICES)
    add_library(${messages}_stubs STATIC ${service_files})
    target_link_libraries(${messages}_stubs PUBLIC ${messages} PkgConfig::grpc)
  endif()
endfunction()

proto_libraries(treefall/v1 treefall_proto
                FILES code issue locate report tree SERVICES admin ingest query upload)
proto_libraries(otlp treefall_otlp FILES export)
