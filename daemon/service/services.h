// The services that the transports expose.
#pragma once

#include "daemon/service/access/access.h"
#include "daemon/service/ingest/pipeline.h"
#include "daemon/service/limits/admission.h"
#include "daemon/service/monitoring/readiness.h"
#include "daemon/service/projects/projects.h"
#include "daemon/service/query/insights.h"
#include "daemon/service/query/queries.h"
#include "daemon/service/triage/triage.h"

namespace treefall {

// The services must outlive the transports.
struct Services {
  Pipeline& pipeline;
  const Queries& queries;
  const Insights& insights;
  const Triage& triage;
  const Projects& projects;
  Access& access;
  Admission& admission;
  Metrics& metrics;
  const Readiness& readiness;
};

}  // namespace treefall
