// Analyses again the reports that were stored as they came, because their analysis failed.
#pragma once

#include <thread>

#include "daemon/service/ingest/pipeline.h"
#include "storage/ingest_store.h"

namespace treefall {

// Every daemon of a cluster runs this job, because what fails on one host may work on another. The
// arguments must outlive the result.
std::jthread StartReanalysisJob(IngestStore& store, Pipeline& pipeline);

}  // namespace treefall
