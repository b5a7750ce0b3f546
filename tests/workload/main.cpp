// SPDX-License-Identifier: GPL-2.0-or-later
// dedup-workload: verifiable I/O for the guest, crash and cluster tests and the benchmarks.
#include <dm-dedup/settings.h>

#include <algorithm>
#include <cstdlib>
#include <iostream>
#include <map>
#include <span>

#include "workload.hpp"

namespace workload {
namespace {

constexpr const char* kUsage = R"(Usage: dedup-workload COMMAND DEVICE [OPTION]...

write, read, discard, zero, flush    A read verifies what a write with its options wrote.
  --offset N, --size N   default 0 and 4K; numbers take K, M, G, T or P
  --request N            bytes in a request; default 1M, or all for discard and zero
  --depth N              requests in flight; default 1
  --scatter SPAN         random, distinct places in SPAN bytes from the offset
  --seed N               names the content, wherever it is put; default 1; 0 is zeros
  --duplicates PERCENT   that share of the blocks repeats an earlier one
  --distribution FILE    the content follows a DEDISbench distribution; prints how much is distinct
  --distinct N           the content repeats after N blocks
  --twins N              every second run of N blocks has the xxhash64s of the run before it
  --piece SEED,FIRST,N   N blocks of that seed's content, from its block FIRST; several follow
                         each other, and give the size
  --text                 the content compresses to a quarter
  --scribble             keep overwriting the buffers of reads in flight; use with --any
  --or SEED, --any       a sector read may also be of that seed, or anything
  --fua, --flush-each, --flush    FUA; a flush after each request; one at the end
  --keep-going           count failed requests instead of stopping
  --loop                 start over until SIGTERM

model    Random overlapping requests on an empty volume, against a model.
  --seed N, --rounds N, --depth N
  --size N, --regions N  bytes to use, in that many regions spread over the device
  --exact                nothing may be stored twice while the index knows every block
  --moves                an event moves data, which takes more space for a moment
  --text                 most of the content compresses
  --event NAME           now and then, print NAME and expect a line on standard input when it is
                         done; the device is closed for 'restart' and 'crash', else kept busy

mix      Streams that take turns. Counts the blocks that repeat an earlier one, and checks no data.
  --seed N, --rounds N, --depth N, --flush    a round is one request
  --writer OFFSET,REQUEST,WEIGHT,POOL    appends WEIGHT requests a turn, each a random one of POOL
                                         contents, or unique if that is 0
  --reader OFFSET,REQUEST,WEIGHT,POOL    reads a random one of POOL places, or in sequence

churn    Ages a volume with writes and discards of 4K to 1M, at random places in --size bytes.
  --total N, --keep N    bytes to write; it discards whenever more than the second would be mapped
  --seed N, --duplicates PERCENT    that share of the writes copies what another place holds

Usage: dedup-workload replay TRACE [DEVICE]
       dedup-workload script DEVICE SCRIPT OUTCOME

replay   Writes an FIU trace, reads it back, and prints how many distinct blocks it leaves.
script   Plays a script of crash-explorer's, and saves in OUTCOME what the volume then holds.
)";

using Arguments = std::span<const std::string>;

uint64_t parse_number(const std::string& option, const std::string& text) {
  __u64 value = 0;
  if (!dd_parse_size(text.c_str(), &value)) {
    throw std::invalid_argument(option + " takes a number, not '" + text + "'");
  }
  return value;
}

std::vector<uint64_t> parse_list(const std::string& option, const std::string& text, size_t count) {
  std::vector<uint64_t> numbers;
  std::istringstream stream(text);
  for (std::string word; std::getline(stream, word, ',');)
    numbers.push_back(parse_number(option, word));
  if (numbers.size() == count) return numbers;
  throw std::invalid_argument(option + " takes " + std::to_string(count) + " numbers");
}

Stream parse_stream(const std::string& option, const std::string& text) {
  const auto list = parse_list(option, text, 4);
  if (list[1] == 0 || list[2] == 0 || (list[0] | list[1]) % kBlock != 0) {
    throw std::invalid_argument(option + " needs a weight, and requests of whole blocks");
  }
  return {option == "--reader" ? Op::kRead : Op::kWrite, list[0], list[1], list[2], list[3]};
}

Options parse_options(Arguments words) {
  Options o;
  const std::map<std::string, uint64_t*> numbers{{"--offset", &o.offset},
                                                 {"--size", &o.size},
                                                 {"--request", &o.request},
                                                 {"--depth", &o.depth},
                                                 {"--scatter", &o.scatter},
                                                 {"--seed", &o.seed},
                                                 {"--duplicates", &o.duplicates},
                                                 {"--distinct", &o.distinct},
                                                 {"--twins", &o.twins},
                                                 {"--rounds", &o.rounds},
                                                 {"--regions", &o.regions},
                                                 {"--keep", &o.keep},
                                                 {"--total", &o.total}};
  const std::map<std::string, bool*> flags{
      {"--flush", &o.flush}, {"--flush-each", &o.flush_each}, {"--fua", &o.fua},
      {"--any", &o.any},     {"--keep-going", &o.keep_going}, {"--loop", &o.loop},
      {"--exact", &o.exact}, {"--moves", &o.moves},           {"--scribble", &o.scribble},
      {"--text", &o.text}};
  o.device = words[0];
  for (size_t i = 1; i < words.size(); ++i) {
    const std::string& option = words[i];
    if (flags.contains(option)) {
      *flags.at(option) = true;
    } else if (++i == words.size()) {
      throw std::invalid_argument(option + " is unknown or lacks its value");
    } else if (numbers.contains(option)) {
      *numbers.at(option) = parse_number(option, words[i]);
    } else if (option == "--or") {
      o.or_seed = parse_number(option, words[i]);
    } else if (option == "--distribution") {
      o.distribution = words[i];
    } else if (option == "--event") {
      o.events.push_back(words[i]);
    } else if (option == "--writer" || option == "--reader") {
      o.streams.push_back(parse_stream(option, words[i]));
    } else if (option == "--piece") {
      const auto list = parse_list(option, words[i], 3);
      o.size = (o.pieces.empty() ? 0 : o.size) + list[2] * kBlock;
      o.pieces.push_back({list[0], list[1], list[2]});
    } else {
      throw std::invalid_argument("unknown option " + option);
    }
  }
  if (o.size == 0 || o.depth == 0 || o.regions == 0 || o.duplicates > 100 ||
      (o.offset | o.size | o.request) % kSector != 0) {
    throw std::invalid_argument("a count is 0, a share is over 100, or a size is not in sectors");
  }
  return o;
}

void run(Arguments words) {
  const std::map<std::string, Op> ops{{"read", Op::kRead},
                                      {"write", Op::kWrite},
                                      {"discard", Op::kDiscard},
                                      {"zero", Op::kZero},
                                      {"flush", Op::kFlush}};
  if (words.size() < 2) throw std::invalid_argument("too few arguments");
  const std::string& command = words[0];
  const bool replay = command == "replay";
  if ((replay && words.size() > 3) || (command == "script" && words.size() != 4)) {
    throw std::invalid_argument("wrong number of arguments for " + command);
  }
  if (replay && words.size() == 2) return replay_trace(words[1], "");
  if (command != "read" && std::getenv("DEDUP_GUEST") == nullptr) {
    throw failure("this overwrites a device, so it runs only under scripts/guest.sh");
  }
  if (replay) return replay_trace(words[1], words[2]);
  if (command == "script") return play_script(words[1], words[2], words[3]);
  Options options = parse_options(words.subspan(1));
  if (command == "model") return run_model(options);
  if (command == "mix") return run_mix(options);
  if (command == "churn") return run_churn(options);
  if (!ops.contains(command)) throw std::invalid_argument("unknown command " + command);
  const Op op = ops.at(command);
  if (options.request == 0) {
    const bool has_data = op == Op::kRead || op == Op::kWrite;
    options.request = has_data ? std::min<uint64_t>(options.size, 1 << 20) : options.size;
  }
  transfer(op, options);
}

}  // namespace
}  // namespace workload

int main(int argc, char** argv) {
  try {
    workload::run(std::vector<std::string>(argv + 1, argv + argc));
    return 0;
  } catch (const std::invalid_argument& error) {
    std::cerr << "dedup-workload: " << error.what() << "\n\n" << workload::kUsage;
    return 2;
  } catch (const std::exception& error) {
    std::cerr << "dedup-workload: " << error.what() << '\n';
    return 1;
  }
}
