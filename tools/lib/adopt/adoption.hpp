// SPDX-License-Identifier: GPL-2.0-or-later
// Turns a filled device into a volume with the same content.
#pragma once

#include "adopt/content.hpp"
#include "adopt/records.hpp"
#include "base/error.hpp"

namespace dedup::adopt {

struct AdoptOptions {
  std::string name{};
  std::optional<uint64_t> logical_blocks{};  // by default the content's
  std::optional<uint64_t> data_bytes{};      // by default what the content says of itself
  unsigned sector_size = DD_SECTOR_SIZE;
  bool show_progress = false;
  unsigned tail_bytes = 0;  // that the device has after its last whole block
};

// The device is too small for its content and the volume's metadata.
class NoRoom : public Error {
 public:
  struct Figures {
    uint64_t content_blocks;
    uint64_t device_blocks;
    uint64_t needed_blocks;
    uint64_t most_content_blocks;
  };

  NoRoom(const std::string& message, const Figures& sizes) : Error(message), figures(sizes) {}

  Figures figures;
};

// Whether this is the superblock that an adoption has left, and no start has changed yet.
bool is_newly_adopted(const dd_super& super);
// Whether an adoption with these options could have made that volume of so much content.
bool matches(const AdoptOptions& options, const dd_super& super, uint64_t content_blocks);

class Adoption {
 public:
  // Plans it, or takes up an unfinished one. It only reads, and throws if it could not finish.
  // What the metadata device holds is for the caller to judge.
  Adoption(BlockDevice& data, BlockDevice* metadata, const AdoptOptions& options);

  const Mark& mark() const { return mark_; }
  // Empty once the first MiB has been given up.
  const Content& content() const { return content_; }
  bool is_resumed() const { return is_resumed_; }
  uint64_t moved_blocks() const { return moves_.blocks(); }

  // Returns the volume's header. `on_hidden` is called once no signature leads to the content.
  dd_header run(const std::function<void()>& on_hidden = {});

 private:
  void plan();
  void resume();
  void refuse_volume() const;
  uint64_t choose_content_blocks() const;
  void read_head();
  void try_reading() const;
  void save();
  void hide();
  dd_header build();

  BlockDevice& data_;
  BlockDevice* metadata_;
  AdoptOptions options_;
  Mark mark_;
  bool is_resumed_ = false;
  Content content_;
  MoveSet moves_;
  std::vector<Block> head_;  // as the content has it
};

}  // namespace dedup::adopt
