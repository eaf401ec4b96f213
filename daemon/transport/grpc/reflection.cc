#include "daemon/transport/grpc/reflection.h"

#include <google/protobuf/descriptor.h>
#include <google/protobuf/descriptor.pb.h>

#include "reflection/reflection.pb.h"

namespace treefall::rpc {
namespace {

using google::protobuf::FileDescriptor;
using grpc::reflection::v1alpha::ServerReflectionRequest;
using grpc::reflection::v1alpha::ServerReflectionResponse;

// A request holds only names, and anyone may send one.
constexpr size_t kMaxReflectionRequestBytes = size_t{64} << 10;

// Adds `file` and everything that it imports, each once.
void AddFile(const FileDescriptor* file, std::set<const FileDescriptor*>& added,
             ServerReflectionResponse& response) {
  if (file == nullptr || !added.insert(file).second) return;
  google::protobuf::FileDescriptorProto encoded;
  file->CopyTo(&encoded);
  response.mutable_file_descriptor_response()->add_file_descriptor_proto(
      encoded.SerializeAsString());
  for (int i = 0; i < file->dependency_count(); ++i) AddFile(file->dependency(i), added, response);
}

ServerReflectionResponse Reflect(const ServerReflectionRequest& request,
                                 const std::set<std::string>& services) {
  const auto& pool = *google::protobuf::DescriptorPool::generated_pool();
  ServerReflectionResponse response;
  response.set_valid_host(request.host());
  *response.mutable_original_request() = request;
  std::set<const FileDescriptor*> added;
  if (request.has_list_services()) {
    for (const std::string& name : services) {
      response.mutable_list_services_response()->add_service()->set_name(name);
    }
  } else if (request.has_file_by_filename()) {
    AddFile(pool.FindFileByName(request.file_by_filename()), added, response);
  } else if (request.has_file_containing_symbol()) {
    AddFile(pool.FindFileContainingSymbol(request.file_containing_symbol()), added, response);
  } else if (const auto* type =
                 pool.FindMessageTypeByName(request.all_extension_numbers_of_type())) {
    // None of the daemon's messages has extensions.
    response.mutable_all_extension_numbers_response()->set_base_type_name(type->full_name());
  }
  if (response.message_response_case() == ServerReflectionResponse::MESSAGE_RESPONSE_NOT_SET) {
    const bool is_known =
        request.message_request_case() != ServerReflectionRequest::MESSAGE_REQUEST_NOT_SET;
    auto& error = *response.mutable_error_response();
    error.set_error_code(is_known ? grpc::NOT_FOUND : grpc::UNIMPLEMENTED);
    error.set_error_message(is_known ? "not found" : "unknown request");
  }
  return response;
}

}  // namespace

absl::Status ServeReflection(ServerCall& call, const std::set<std::string>& services) {
  for (grpc::ByteBuffer buffer; call.Read(buffer);) {
    grpc::Slice bytes;
    ServerReflectionRequest request;
    if (buffer.Length() > kMaxReflectionRequestBytes || !buffer.DumpToSingleSlice(&bytes).ok() ||
        !request.ParseFromArray(bytes.begin(), static_cast<int>(bytes.size()))) {
      return absl::InvalidArgumentError("the request is no ServerReflectionRequest");
    }
    if (!call.Write(Reflect(request, services).SerializeAsString())) break;
  }
  return absl::OkStatus();
}

}  // namespace treefall::rpc
