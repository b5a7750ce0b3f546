// SPDX-License-Identifier: GPL-2.0-or-later
// One start of a volume in the guest, and what came of it.
#pragma once

#include "history.hpp"
#include "scenarios.hpp"

namespace crash {

struct Job;

// The crash that a job recovers from.
struct Origin {
  const Job* job = nullptr;  // null for a new volume
  Time cut = 0;
  // If only the kernel died, the writes that are still in the disk's cache.
  std::vector<DeviceWrite> cached{};
  Visible found{};
};

struct Job {
  std::string name;
  Scenario scenario;
  Disks disks;  // on the medium at the start
  Script script;
  Origin origin{};

  // From the guest.
  Recording recording{};
  History history{};
  std::map<std::string, std::string> stats{};
  Contents read_back{};
  std::string fault{};  // why there is no recording

  dd_geometry first_sizes() const {
    return origin.job != nullptr ? origin.found.sizes : scenario.formatted_sizes();
  }
};

Job new_volume_job(const Scenario& scenario, uint64_t seed);

// A folder through which one boot of the guest gets its jobs and returns their recordings.
class Batch {
 public:
  Batch(std::string folder, std::vector<Job> jobs)
      : folder_(std::move(folder)), jobs_(std::move(jobs)) {}

  const std::string& folder() const { return folder_; }
  const std::vector<Job>& jobs() const { return jobs_; }

  void prepare() const;
  void collect();

 private:
  void collect_job(Job& job, uint64_t slot);

  std::string folder_;
  std::vector<Job> jobs_;
  std::unique_ptr<std::array<WriteLog, 2>> logs_;
};

}  // namespace crash
