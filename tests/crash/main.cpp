// SPDX-License-Identifier: GPL-2.0-or-later
// Has a guest record each scenario, explores its crashes, has a second guest restart some of
// them, and explores those too. run.sh drives it.
#include <fmt/format.h>
#include <spawn.h>
#include <sys/wait.h>

#include <atomic>
#include <future>
#include <mutex>
#include <thread>

#include "base/error.hpp"
#include "explore.hpp"

namespace crash {
namespace {

struct Options {
  std::string folder;
  std::string recorder;  // boots a guest on a batch's folder; "-" replays what is there
  uint64_t seed;
  uint64_t states;  // for each scenario; a restart gets a third
  std::string filter;
};

class Explorer {
 public:
  explicit Explorer(Options options) : options_(std::move(options)) {}

  bool run() {
    std::vector<Job> jobs;
    for (const Scenario& scenario : all_scenarios()) {
      if (scenario.name.find(options_.filter) != std::string::npos)
        jobs.push_back(new_volume_job(scenario, options_.seed));
    }
    if (jobs.empty()) throw dedup::UsageError("no scenario matches " + options_.filter);
    Batch first(options_.folder + "/1", std::move(jobs));
    Batch second(options_.folder + "/2", process(first));
    process(second);
    // A small map is recounted too soon to be caught at it, so only the whole set must manage.
    if (options_.filter.empty() && !second.jobs().empty()) {
      report(states_during_recount_ != 0, "second-crash",
             fmt::format("{} states during a recount", states_during_recount_));
    }
    fmt::print("states {}\n", states_);
    return !failed_;
  }

 private:
  void record(const Batch& batch) {
    batch.prepare();
    std::string program = options_.recorder, folder = batch.folder();
    const std::array<char*, 3> arguments = {program.data(), folder.data(), nullptr};
    pid_t child = 0;
    int status = posix_spawn(&child, program.c_str(), nullptr, nullptr, arguments.data(), environ);
    if (status != 0) throw dedup::SystemError(status, program);
    if (waitpid(child, &status, 0) < 0 || status != 0) report(false, "guest", "see " + folder);
  }

  // Returns the restarts, in an order that does not depend on the threads.
  std::vector<Job> process(Batch& batch) {
    if (options_.recorder != "-") record(batch);
    batch.collect();
    const std::vector<Job>& jobs = batch.jobs();
    std::vector<std::vector<Job>> restarts(jobs.size());
    std::atomic<size_t> next = 0;
    std::vector<std::future<void>> threads(std::max(1U, std::thread::hardware_concurrency()));
    for (auto& thread : threads) {
      thread = std::async(std::launch::async, [&] {
        for (size_t i = next++; i < jobs.size(); i = next++) restarts[i] = judge(jobs[i]);
      });
    }
    for (auto& thread : threads) thread.get();
    std::vector<Job> all;
    for (std::vector<Job>& some : restarts) std::ranges::move(some, std::back_inserter(all));
    return all;
  }

  std::vector<Job> judge(const Job& job) try {
    if (!job.fault.empty()) throw dedup::Error(job.fault);
    const bool is_restart = job.origin.job != nullptr;
    const Findings findings = explore(job, options_.seed, options_.states / (is_restart ? 3 : 1));
    if (!job.scenario.mutant.empty()) {
      if (findings.bad_state.empty()) throw dedup::Error("the fault went unnoticed");
      report(true, job.name, "caught at the " + findings.bad_state);
      return {};
    }
    count(findings);
    if (!findings.bad_state.empty()) throw dedup::Error(findings.bad_state);
    judge_run(job);
    std::vector<Job> restarts = is_restart ? std::vector<Job>() : restarts_of(job, options_.seed);
    report(true, job.name,
           fmt::format("{} states, {} flushes", findings.states, job.recording.cuts.size() - 1));
    return restarts;
  } catch (const dedup::Error& error) {
    report(false, job.name, error.what());
    return {};
  }

  void count(const Findings& findings) {
    const std::scoped_lock lock(mutex_);
    states_ += findings.states;
    states_during_recount_ += findings.states_during_recount;
  }

  void report(bool passed, const std::string& name, const std::string& text) {
    const std::scoped_lock lock(mutex_);
    failed_ |= !passed;
    fmt::print("{:4} {}: {}\n", passed ? "ok" : "FAIL", name, text);
    std::fflush(stdout);
  }

  Options options_;
  std::mutex mutex_;  // guards the output and what follows
  uint64_t states_ = 0;
  uint64_t states_during_recount_ = 0;
  bool failed_ = false;
};

}  // namespace
}  // namespace crash

int main(int argc, char** argv) try {
  if (argc != 6)
    throw dedup::UsageError("usage: crash-explorer FOLDER RECORDER SEED STATES FILTER");
  crash::Explorer explorer({argv[1], argv[2], std::stoull(argv[3]), std::stoull(argv[4]), argv[5]});
  return explorer.run() ? 0 : 1;
} catch (const std::exception& error) {
  fmt::print(stderr, "crash-explorer: {}\n", error.what());
  return 2;
}
