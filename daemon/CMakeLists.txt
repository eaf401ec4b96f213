add_subdirectory(query/language)
add_subdirectory(web)

find_package(Boost REQUIRED)
find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(OpenSSL REQUIRED)
find_package(spdlog REQUIRED)
find_library(GRPC_REFLECTION grpc++_reflection REQUIRED)
pkg_check_modules(codecs REQUIRED IMPORTED_TARGET libbrotlidec libzstd)
pkg_check_modules(curl REQUIRED IMPORTED_TARGET libcurl)
pkg_check_modules(toml REQUIRED IMPORTED_TARGET tomlplusplus)

# Ingest, queries and triage, with no transport.
add_library(treefall_daemon STATIC
  access/access.cc access/grant.cc access/secrets.cc keeper.cc
  load/admission.cc load/encodings.cc load/quotas.cc load/weight.cc
  ingest/analysis_cache.cc ingest/batch_codes.cc ingest/encoded_batches.cc
  ingest/patterns.cc ingest/pipeline.cc ingest/report_parser.cc
  ingest/record_maker.cc ingest/request_sources.cc ingest/upload.cc metrics.cc project_name.cc
  projects.cc query/fleet.cc query/insights.cc query/overview.cc
  query/queries.cc query/resolve_id.cc query/selections.cc query/stats.cc query/whole_report.cc
  remap/debug_files.cc remap/mend.cc remap/once_cache.cc remap/project_library.cc triage.cc)
target_link_libraries(treefall_daemon
  PUBLIC treefall_graph treefall_grouping treefall_query_language treefall_remap treefall_storage
         treefall_symbols
  PRIVATE treefall_foreign treefall_render_python treefall_tree absl::flat_hash_set absl::time
          absl::cord OpenSSL::Crypto PkgConfig::codecs PkgConfig::re2 PkgConfig::zlib spdlog::spdlog)

add_library(treefall_alerts STATIC
  alerts/alerter.cc alerts/delivery.cc alerts/findings.cc alerts/formats.cc alerts/notice.cc
  alerts/throttle.cc)
target_link_libraries(treefall_alerts
  PUBLIC treefall_daemon
  PRIVATE treefall_json treefall_pretty nlohmann_json::nlohmann_json PkgConfig::curl spdlog::spdlog)

# What the HTTP port answers, with no server.
add_library(treefall_http STATIC
  api/api.cc api/changes.cc api/insights.cc api/lists.cc api/report_view.cc api/snippets.cc
  http/guards.cc http/messages.cc http/routes.cc http/sessions.cc
  receivers/otlp.cc receivers/sentry.cc)
target_link_libraries(treefall_http
  PUBLIC treefall_daemon treefall_foreign
  PRIVATE treefall_json treefall_pretty treefall_tree treefall_web nlohmann_json::nlohmann_json
          PkgConfig::re2 spdlog::spdlog)

add_executable(treefalld
  address.cc alert_config.cc config_file.cc data_folder.cc flags.cc http/http_server.cc main.cc
  migration.cc probe.cc rpc/crowding.cc rpc/grpc_server.cc rpc/methods.cc setting_values.cc settings.cc tls.cc)
target_link_libraries(treefalld PRIVATE
  treefall_alerts treefall_clickhouse treefall_http treefall_sqlite ${GRPC_REFLECTION} PkgConfig::grpc OpenSSL::SSL
  PkgConfig::curl  absl::synchronization Boost::headers CLI11::CLI11 PkgConfig::toml spdlog::spdlog Threads::Threads)
# With glibc's malloc, a storm spends a fifth of its time there, and each thread keeps its largest block.
if(NOT TREEFALL_SANITIZE)
  find_library(TCMALLOC NAMES tcmalloc_minimal libtcmalloc_minimal.so.4 REQUIRED)
  target_link_libraries(treefalld PRIVATE ${TCMALLOC})
endif()
install(TARGETS treefalld DESTINATION ${TREEFALL_PROGRAMS})
# They seldom run, and optimising their libraries' templates triples the time that they take to compile.
set_source_files_properties(alert_config.cc alerts/notice.cc api/changes.cc config_file.cc flags.cc
                            PROPERTIES COMPILE_OPTIONS -O0)
# Boost 1.74 uses std::result_of, of which Clang warns even in a system header.
set_source_files_properties(http/http_server.cc PROPERTIES
                            COMPILE_OPTIONS -Wno-deprecated-declarations)
