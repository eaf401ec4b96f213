// The methods of IngestStore for uploaded files, on facts. Each Book is of its Draft, where there
// is one.
#pragma once

#include <string>
#include <vector>

#include "storage/clickhouse/db/book.h"
#include "storage/ingest_store.h"

namespace treefall::clickhouse {

void AddUploads(Draft& draft, const Book& book, const v1::UploadRequest& request);
std::vector<std::string> AddDebugFiles(Draft& draft, const Book& book,
                                       const std::vector<DebugFile>& files);

// For retention. Stored reports keep the locations that these gave them.
void RemoveUploads(Draft& draft, const Book& book, const std::string& release);
void RemoveDebugFile(Draft& draft, const Book& book, const std::string& build_id);

// The changes that make up a release's version, the oldest first.
std::vector<const RevisionFact*> RevisionsOf(const Book& book, std::string_view release);
// A pattern's `uploads`, moved up past the changes that leave it as it is.
int64_t VersionOf(const PatternFact& pattern, const std::vector<const RevisionFact*>& revisions);

ReleaseUploads GetUploads(const Book& book, std::string_view release);

}  // namespace treefall::clickhouse
