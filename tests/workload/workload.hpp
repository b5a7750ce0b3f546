// SPDX-License-Identifier: GPL-2.0-or-later
// The commands of dedup-workload. Except for play_script, each prints its figures as one line of
// key=value words, and throws if the device fails or returns wrong data.
#pragma once

#include <cstdint>
#include <optional>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

namespace workload {

constexpr uint64_t kSector = 512;
constexpr uint64_t kBlock = 4096;
constexpr uint64_t kSectorsPerBlock = kBlock / kSector;

enum class Op { kRead, kWrite, kDiscard, kZero, kFlush };

struct Stream {
  Op op;
  uint64_t offset;
  uint64_t request;
  uint64_t weight;
  uint64_t pool;
};

struct Piece {
  uint64_t seed;
  uint64_t first;
  uint64_t blocks;
};

// The usage text in main.cpp says what each means.
struct Options {
  std::string device;
  std::string distribution;
  uint64_t offset = 0;
  uint64_t size = kBlock;
  uint64_t request = 0;
  uint64_t depth = 1;
  uint64_t scatter = 0;
  uint64_t seed = 1;
  std::optional<uint64_t> or_seed;
  uint64_t duplicates = 0;
  uint64_t distinct = 0;
  uint64_t twins = 0;
  uint64_t rounds = 100;
  uint64_t regions = 1;
  uint64_t keep = 0;
  uint64_t total = 0;
  std::vector<std::string> events;
  std::vector<Stream> streams;
  std::vector<Piece> pieces;
  bool scribble = false;
  bool text = false;
  bool flush = false;
  bool flush_each = false;
  bool fua = false;
  bool any = false;
  bool keep_going = false;
  bool loop = false;
  bool exact = false;
  bool moves = false;
};

template <typename... Parts>
std::runtime_error failure(const Parts&... parts) {
  std::ostringstream text;
  (text << ... << parts);
  return std::runtime_error(text.str());
}

void transfer(Op op, const Options& options);
void run_model(const Options& options);
void run_mix(const Options& options);
void run_churn(const Options& options);
// With no device, only prints what the trace would leave.
void replay_trace(const std::string& path, const std::string& device);
// Leaves the judging to the crash explorer, which reads the kernel's trace and the file `outcome`.
void play_script(const std::string& device, const std::string& script, const std::string& outcome);

}  // namespace workload
