find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)

# Generates the code of FILES in a folder. The first library has the messages alone, for code that has
# no use for gRPC's headers, and the second the SERVICES.
function(proto_libraries folder messages stubs)
  cmake_parse_arguments(PARSE_ARGV 3 "" "" "" "FILES;SERVICES")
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
  target_include_directories(${messages} SYSTEM PUBLIC ${CMAKE_CURRENT_BINARY_DIR})
  target_link_libraries(${messages} PUBLIC protobuf::libprotobuf)
  add_library(${stubs} STATIC ${service_files})
  target_link_libraries(${stubs} PUBLIC ${messages} PkgConfig::grpc)
endfunction()

proto_libraries(treefall/v1 treefall_proto treefall_grpc
                FILES code issue report tree SERVICES admin ingest locate query upload)
proto_libraries(otlp treefall_otlp treefall_otlp_grpc FILES export SERVICES logs trace)
