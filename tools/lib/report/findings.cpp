// SPDX-License-Identifier: GPL-2.0-or-later
#include "report/findings.hpp"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "base/json.hpp"
#include "base/table.hpp"
#include "base/text.hpp"
#include "report/cluster_info.hpp"

namespace dedup {
namespace {

constexpr const char* kDataDamaged =
    "The data is DAMAGED: write these ranges again from a backup, or see --mend";
constexpr std::array kRecordingNames{"unchanged", "updated", "not_updated"};
constexpr const char* kUnmappedDamaged =
    "Blocks that it pins or holds, but does not map, are DAMAGED: verify the cluster's other "
    "members";

void print_object(const Output& output, const Json& object) {
  fmt::print(output.file, "{}\n", json_text(object));
}

using Part = pool::Places::Part;

// A pool's ranges are cut where its disks begin and end.
void for_each_part(const Output& output, const RangeList& ranges,
                   const std::function<void(const Range&, const Part&)>& visit) {
  ranges.for_each([&](const Range& range) {
    const pool::Area area{range.first.value(), range.length};
    if (!output.places) return visit(range, {area, "", area.first});
    for (const Part& part : output.places->split(area)) visit(range, part);
  });
}

Json casualty_json(const files::Casualty& casualty) {
  const auto text = [](const std::string& value) { return value.empty() ? Json() : Json(value); };
  Json object{{"kind", casualty.kind_name()},
              {"device", casualty.device},
              {"path", text(casualty.path)},
              {"reason", text(casualty.reason)}};
  if (printable(casualty.path) != casualty.path) {
    std::string digits;
    for (const unsigned char byte : casualty.path) digits += fmt::format("{:02x}", byte);
    object["path_hex"] = digits;
  }
  if (casualty.span.empty()) return object;
  if (!casualty.path.empty()) object["inode"] = casualty.inode;
  object.update({{"offset", casualty.offset},
                 {"length", casualty.span.size()},
                 {"start", casualty.span.start},
                 {"trouble", trouble_name(casualty.trouble)}});
  return object;
}

void print_files_as_json(const Output& output, const RangeList& ranges) {
  fmt::print(output.file, ",\n  \"files\": [");
  bool is_first = true;
  output.find_files(ranges, [&](const files::Casualty& casualty) {
    fmt::print(output.file, "{}\n    {}", std::exchange(is_first, false) ? "" : ",",
               json_text(casualty_json(casualty), -1));
  });
  fmt::print(output.file, "{}]", is_first ? "" : "\n  ");
}

void print_files(const Output& output, const RangeList& ranges) {
  constexpr const char* kRow = "{:>17} {:>17}  {:<12}  {}\n";
  bool is_first = true;
  output.find_files(ranges, [&](const files::Casualty& casualty) {
    if (std::exchange(is_first, false)) {
      fmt::print(output.file, kRow, "OFFSET (bytes)", "LENGTH", "KIND", "NAME");
    }
    const auto bytes = [&](uint64_t value) {
      return casualty.span.empty() ? "-" : std::to_string(value);
    };
    const std::string& name = casualty.path.empty() ? casualty.device : casualty.path;
    fmt::print(output.file, kRow, bytes(casualty.offset), bytes(casualty.span.size()),
               casualty.kind_name(),
               printable(casualty.reason.empty() ? name : name + ": " + casualty.reason));
  });
}

// Adds "ranges" as it prints, since the list may not fit in memory.
void print_object(const Output& output, const Json& object, const RangeList& ranges) {
  const std::string text = json_text(object);
  fmt::print(output.file, "{},\n  \"ranges\": [", text.substr(0, text.rfind('\n')));
  const char* separator = "";
  for_each_part(output, ranges, [&](const Range& range, const Part& part) {
    std::string more;
    if (range.cure != Cure::kNotTried)
      more = fmt::format(R"(, "result": "{}")", cure_name(range.cure));
    if (output.places) {
      more += fmt::format(R"(, "disk": {}, "offset": {})",
                          json_text(part.disk.empty() ? Json() : Json(part.disk)),
                          part.offset * kBlockSize);
    }
    fmt::print(output.file, "{}\n    {{\"start\": {}, \"length\": {}, \"trouble\": \"{}\"{}}}",
               std::exchange(separator, ","), part.area.first * kBlockSize,
               part.area.blocks * kBlockSize, trouble_name(range.trouble), more);
  });
  fmt::print(output.file, "{}]", ranges.empty() ? "" : "\n  ");
  if (output.find_files) print_files_as_json(output, ranges);
  fmt::print(output.file, "\n}}\n");
}

// `describe` gives what follows a range's place, and `heading` is above that.
void print_ranges(const Output& output, const RangeList& ranges, const std::string& heading,
                  const std::function<std::string(const Range&)>& describe) {
  if (ranges.empty()) return;
  const auto lead = [&](const std::string& owner) {
    return output.places ? fmt::format("{:<24} ", owner) : "";
  };
  fmt::print(output.file, "{}{:>17} {:>17}  {}\n", lead("DISK"), "START (bytes)", "LENGTH",
             heading);
  for_each_part(output, ranges, [&](const Range& range, const Part& part) {
    fmt::print(output.file, "{}{:>17} {:>17}  {}\n", lead(part.owner()), part.offset * kBlockSize,
               part.area.blocks * kBlockSize, describe(range));
  });
  if (output.find_files) print_files(output, ranges);
}

void print_ranges(const Output& output, const RangeList& ranges) {
  print_ranges(output, ranges, "TROUBLE",
               [](const Range& range) { return trouble_name(range.trouble); });
}

void print_line(const Output& output, const std::string& text) {
  fmt::print(output.file, "{}\n", printable(text));
}

void print_verdict(const Output& output, const std::string& verdict) {
  print_line(output, output.device + ": " + verdict);
}

void print_blocks(const Output& output, const char* what, uint64_t blocks) {
  fmt::print(output.file, "{:<22}{} blocks ({})\n", what, blocks, blocks_text(blocks));
}

// For a verification that found nothing wrong.
std::string sound_verdict(uint64_t checked, uint64_t unchecked) {
  if (unchecked == 0) return "No damage";
  if (checked == 0) {
    return fmt::format("NOTHING WAS CHECKED: its {} blocks had no fingerprint to compare with",
                       unchecked);
  }
  return fmt::format(
      "{} blocks are sound, but {} were NOT CHECKED: they had no fingerprint to compare with",
      checked, unchecked);
}

const char* cure_text(Cure cure) {
  static constexpr std::array kTexts{
      "mended",
      "NOT MENDED: the device does not take it",
      "NOT MENDED: the volume is full",
      "NOT MENDED: it is in a pack, so start the volume and mend it there",
      "NOT MENDED: the block is another member's, so mend it there",
      "NOT MENDED: no fingerprint says what it held",
      "NOT MENDED: the backup has other content",
      "NOT MENDED: the backup is too short, or cannot be read there",
      "NOT MENDED"};
  return kTexts.at(static_cast<size_t>(cure));
}

Json damage_json(const DamageList& damage) {
  Json list = Json::array();
  for (const Damage& each : damage.kept()) {
    list.push_back({{"kind", damage_kind_name(each.kind)}, {"text", each.text}});
  }
  return list;
}

void print_damage(const Output& output, const DamageList& damage) {
  for (const Damage& each : damage.kept()) {
    print_line(output, fmt::format("{}: {}", damage_kind_name(each.kind), each.text));
  }
  if (damage.total() > damage.kept().size()) {
    fmt::print(output.file, "and {} more\n", damage.total() - damage.kept().size());
  }
}

void print_map_outcome(const Output& output, const MendOutcome& map) {
  print_ranges(output, map.ranges);
  if (const uint64_t lost = map.ranges.blocks(Trouble::kLost)) {
    print_line(output, fmt::format("The lost ranges ({}) fail to read until they are written or "
                                   "discarded. Part of them may have been empty.",
                                   blocks_text(lost)));
  }
  if (map.unproven_blocks != 0) {
    print_line(output,
               fmt::format("No fingerprint shows whether {} of the uncertain ranges hold the right "
                           "data. {}",
                           blocks_text(map.unproven_blocks),
                           map.lost_blocks > map.ranges.blocks(Trouble::kLost)
                               ? "They fail to read, like lost ones; --keep-uncertain would leave "
                                 "them readable."
                               : "They stay readable, and MAY HOLD OTHER DATA."));
  }
  const char* which = map.unproven_blocks != 0 ? "other uncertain" : "uncertain";
  if (map.missing_pages != 0) {
    print_line(output, fmt::format("DATA IS GONE from the {} ranges, which read as zeros: {} "
                                   "map pages of 2 MiB each are missing, and nothing says which.",
                                   which, map.missing_pages));
  } else if (map.ranges.blocks(Trouble::kUncertain) > map.unproven_blocks) {
    print_line(
        output,
        fmt::format("The {} ranges read as zeros. They were empty unless a leaf of the map was "
                    "destroyed too, which cannot be known while counts are inexact.",
                    which));
  }
}

std::string check_verdict(const CheckReport& report) {
  const DamageList& damage = report.damage;
  if (damage.has(DamageKind::kAge)) return "The devices are of DIFFERENT AGES, so it cannot start";
  if (damage.has(DamageKind::kSize)) return "A device is TOO SHORT, so it cannot start";
  if (damage.has(DamageKind::kRehash)) return "The rehash is UNFINISHED, so it cannot start";
  if (damage.has_only(DamageKind::kDisks))
    return "The metadata is sound, but the table of disks is DAMAGED";
  if (damage.has_only(DamageKind::kData)) {
    return fmt::format("The metadata is sound, but the data {} DAMAGED: run dedupctl verify",
                       report.bad_blocks != 0 ? "is" : "may be");
  }
  if (!damage.empty()) return "The volume is DAMAGED: see what dedupctl repair --dry-run would do";
  if (report.clean) return "No damage";
  return fmt::format(
      "No damage. It was not stopped in good order, so the next start recounts its open groups "
      "({})",
      report.open_groups);
}

Json check_json(const CheckReport& report) {
  Json object{{"damaged", !report.damage.empty()},
              {"clean", report.clean},
              {"damage", damage_json(report.damage)},
              {"damage_count", report.damage.total()},
              {"open_groups", report.open_groups},
              {"logical_blocks_mapped", report.logical_blocks_mapped},
              {"data_blocks_used", report.data_blocks_used},
              {"data_blocks_saved", report.data_blocks_saved},
              {"compression_blocks_saved", report.compression_blocks_saved()},
              {"pack_blocks", report.pack_blocks},
              {"packed_blocks", report.packed_blocks},
              {"metadata_blocks_used", report.metadata_blocks_used},
              {"map_pages", report.map_pages},
              {"lost_blocks", report.lost_blocks},
              {"bad_blocks", report.bad_blocks},
              {"bad_blocks_overflowed", report.record_is_incomplete},
              {"blocks_beyond_end", report.blocks_beyond_end}};
  if (const auto& ledger = report.ledger) {
    object.update({{"groups", ledger->groups},
                   {"cluster_blocks_pinned", ledger->pinned},
                   {"cluster_blocks_borrowed", ledger->borrowed},
                   {"unheld_blocks", ledger->unheld}});
  }
  return object;
}

Json verify_json(const VerifyReport& report, Recording recording) {
  return {{"damaged", report.found_damage()},
          {"checked_blocks", report.checked_blocks()},
          {"unchecked_blocks", report.unchecked_blocks()},
          {"matching_blocks", report.matching_blocks},
          {"mismatched_blocks", report.mismatched_blocks},
          {"unreadable_blocks", report.unreadable_blocks},
          {"stale_blocks", report.stale_blocks},
          {"unknown_blocks", report.unknown_blocks},
          {"lost_blocks", report.ranges.blocks(Trouble::kLost)},
          {"damaged_tables", report.damaged_tables},
          {"bad_blocks_overflowed", report.record.is_incomplete()},
          {"record", kRecordingNames.at(static_cast<size_t>(recording))}};
}

Json audit_json(const AuditReport& report) {
  Json members = Json::array();
  for (const AuditedMember& member : report.members) {
    Json object = slot_json(member.number, member.slot);
    object["device"] = member.report ? Json(member.device) : Json();
    object.update(member.report ? check_json(*member.report) : Json{{"damaged", nullptr}});
    members.push_back(std::move(object));
  }
  return {{"damaged", !report.damage.empty()},
          {"complete", report.is_complete()},
          {"cluster", uuid_text(report.cluster)},
          {"damage", damage_json(report.damage)},
          {"damage_count", report.damage.total()},
          {"notes", report.notes},
          {"data_blocks_used", report.figures.used},
          {"unowned_held_blocks", report.figures.unowned_borrowed},
          {"unheld_pins", report.figures.unheld_pins},
          {"unused_holds", report.figures.unused_holds},
          {"members", members}};
}

void print_members(const Output& output, const std::vector<AuditedMember>& members) {
  Rows rows{
      {"SLOT", "NAME", "HOST", "METADATA", "GROUPS", "MAPPED", "STORED", "BORROWED", "VERDICT"}};
  for (const auto& [number, slot, device, report] : members) {
    Row row{std::to_string(number), slot.name, slot.host.name};
    if (report && report->ledger) {
      row.insert(
          row.end(),
          {device, std::to_string(report->ledger->groups),
           blocks_text(report->logical_blocks_mapped), blocks_text(report->data_blocks_used),
           blocks_text(report->ledger->borrowed), report->damage.empty() ? "sound" : "DAMAGED"});
    } else {
      row.resize(rows.front().size() - 1, "-");
      row.emplace_back("not checked");
    }
    rows.push_back(std::move(row));
  }
  if (!members.empty()) fmt::print(output.file, "{}\n", aligned(rows));
}

}  // namespace

void print_findings(const Output& output, const AuditReport& report) {
  if (output.json) return print_object(output, audit_json(report));
  print_members(output, report.members);
  print_blocks(output, "Data used", report.figures.used);
  print_blocks(output, "Held, with no owner", report.figures.unowned_borrowed);
  print_blocks(output, "Pinned for nobody", report.figures.unheld_pins);
  print_blocks(output, "Held, but not used", report.figures.unused_holds);
  print_damage(output, report.damage);
  for (const std::string& note : report.notes) print_line(output, note);
  if (!report.is_complete()) {
    print_verdict(output,
                  "The audit is INCOMPLETE: stop every member, and name the metadata devices with "
                  "--member");
  }
  if (!report.damage.empty()) {
    print_verdict(output,
                  "The cluster is DAMAGED: add --metadata to see all of one member's damage");
  } else if (report.is_complete()) {
    print_verdict(output, "No damage");
  }
}

void print_findings(const Output& output, const CheckReport& report) {
  if (output.json) return print_object(output, check_json(report));
  print_blocks(output, "Mapped", report.logical_blocks_mapped);
  print_blocks(output, "Data used", report.data_blocks_used);
  if (report.pack_blocks != 0) {
    print_blocks(output, "  In packs", report.pack_blocks);
    print_blocks(output, "  Which hold", report.packed_blocks);
  }
  print_blocks(output, "Metadata used", report.metadata_blocks_used);
  if (const auto& ledger = report.ledger) {
    print_blocks(output, "Pinned", ledger->pinned);
    print_blocks(output, "Borrowed", ledger->borrowed);
    if (ledger->unheld != 0) {
      print_blocks(output, "Foreign, with no hold", ledger->unheld);
      print_line(output, "A repair leaves those: start the member and run dedupctl optimize");
    }
  }
  if (report.lost_blocks != 0) print_blocks(output, "Lost earlier", report.lost_blocks);
  if (report.damage.has(DamageKind::kSize)) {
    print_blocks(output, "Data beyond the end", report.blocks_beyond_end);
  }
  print_damage(output, report.damage);
  print_verdict(output, check_verdict(report));
}

void print_findings(const Output& output, const VerifyReport& report, Recording recording) {
  if (output.json) {
    return print_object(output, verify_json(report, recording), report.ranges);
  }
  print_blocks(output, "Checked", report.checked_blocks());
  print_blocks(output, "  Matching", report.matching_blocks);
  print_blocks(output, "  Mismatched", report.mismatched_blocks);
  print_blocks(output, "  Unreadable", report.unreadable_blocks);
  print_blocks(output, "Not checked", report.unchecked_blocks());
  print_blocks(output, "  Fingerprint stale", report.stale_blocks);
  print_blocks(output, "  Fingerprint unknown", report.unknown_blocks);
  print_ranges(output, report.ranges);
  if (recording == Recording::kUpdated) {
    print_line(output, fmt::format("The volume now has {} bad blocks on record{}.",
                                   report.record.blocks().size(),
                                   report.record.is_incomplete()
                                       ? ". That may not be all, so every read is checked"
                                       : ""));
  }
  if (report.damaged_tables != 0 || report.ranges.blocks(Trouble::kMapDamaged) != 0) {
    print_verdict(output, "The metadata is DAMAGED: run dedupctl check");
  } else if (!report.ranges.empty()) {
    print_verdict(output, kDataDamaged);
  } else if (report.found_damage()) {
    print_verdict(output, kUnmappedDamaged);
  } else {
    print_verdict(output, sound_verdict(report.checked_blocks(), report.unchecked_blocks()));
  }
}

void print_findings(const Output& output, const RehashReport& report) {
  const bool has_bad_blocks = report.data && !report.data->record.blocks().empty();
  const Recording recording = has_bad_blocks ? Recording::kUpdated : Recording::kUnchanged;
  if (output.json) {
    Json object{{"hash", hash_name(Hash::kAuto)},
                {"previous_hash", hash_name(report.previous)},
                {"changed", report.changed},
                {"resumed", report.resumed}};
    if (!report.data) return print_object(output, object);
    object.update(verify_json(*report.data, recording));
    object.erase("record");
    return print_object(output, object, report.data->ranges);
  }
  if (report.data) print_findings(output, *report.data, recording);
  print_verdict(output, report.changed ? "The hash is now auto"
                                       : "The hash is auto already, so there is nothing to do");
}

void print_findings(const Output& output, const OnlineVerifyReport& report) {
  const bool damaged = report.bad_blocks != 0 || !report.ranges.empty();
  if (output.json) {
    return print_object(output,
                        {{"damaged", damaged},
                         {"read_blocks", report.read_blocks},
                         {"checked_blocks", report.checked_blocks},
                         {"unchecked_blocks", report.unchecked_blocks},
                         {"bad_blocks", report.bad_blocks},
                         {"lost_blocks", report.ranges.blocks(Trouble::kLost)}},
                        report.ranges);
  }
  print_blocks(output, "Read", report.read_blocks);
  print_blocks(output, "Checked", report.checked_blocks);
  print_blocks(output, "Not checked", report.unchecked_blocks);
  print_blocks(output, "Bad", report.bad_blocks);
  print_ranges(output, report.ranges);
  if (!damaged) {
    print_verdict(output, sound_verdict(report.checked_blocks, report.unchecked_blocks));
  } else {
    print_verdict(output, report.ranges.empty() ? kUnmappedDamaged : kDataDamaged);
  }
}

void print_findings(const Output& output, const BackupReport& report) {
  if (output.json) {
    return print_object(output,
                        {{"damaged", report.leaves_damage()},
                         {"checked_blocks", report.checked_blocks},
                         {"unchecked_blocks", report.unchecked_blocks},
                         {"mended_blocks", report.mended_blocks},
                         {"unmended_blocks", report.unmended_blocks},
                         {"bad_blocks", report.bad_blocks},
                         {"lost_blocks", report.ranges.blocks(Trouble::kLost)}},
                        report.ranges);
  }
  print_blocks(output, "Checked", report.checked_blocks);
  print_blocks(output, "Not checked", report.unchecked_blocks);
  print_blocks(output, "Mended", report.mended_blocks);
  print_blocks(output, "Not mended", report.unmended_blocks);
  print_ranges(output, report.ranges, "TROUBLE     RESULT", [](const Range& range) {
    return fmt::format("{:<10}  {}", trouble_name(range.trouble), cure_text(range.cure));
  });
  if (report.unmended_blocks != 0) {
    print_verdict(output, "The data is still DAMAGED in the ranges that were not mended");
  } else if (report.bad_blocks != 0) {
    print_verdict(output, fmt::format("{} blocks that it does not map are still on record as "
                                      "DAMAGED: verify it again, and a cluster's other members",
                                      report.bad_blocks));
  } else if (report.mended_blocks != 0) {
    print_verdict(output, "All the damage that was found is mended");
  } else {
    print_verdict(output, sound_verdict(report.checked_blocks, report.unchecked_blocks));
  }
}

void print_findings(const Output& output, const ExportReport& report) {
  if (output.json) {
    return print_object(output,
                        {{"complete", report.ranges.empty()},
                         {"blocks_copied", report.blocks_copied},
                         {"unchecked_blocks", report.unchecked_blocks}},
                        report.ranges);
  }
  print_blocks(output, "Copied", report.blocks_copied);
  if (report.unchecked_blocks != 0) print_blocks(output, "  Not checked", report.unchecked_blocks);
  print_ranges(output, report.ranges);
  if (report.ranges.empty()) return;
  print_verdict(
      output,
      report.as_is
          ? "In these ranges the copy has what the device holds, or zeros if that cannot be read"
          : "The copy has zeros in these ranges");
}

void print_findings(const Output& output, const RepairReport& report, bool dry_run) {
  if (output.json) {
    return print_object(output,
                        {{"dry_run", dry_run},
                         {"damage", damage_json(report.damage)},
                         {"damage_count", report.damage.total()},
                         {"notes", report.notes},
                         {"blocks_changed", report.blocks_changed},
                         {"undo_file", report.undo_path ? Json(*report.undo_path) : Json()},
                         {"map_pages_relinked", report.map.pages_relinked},
                         {"map_pages_rebuilt", report.map.pages_rebuilt},
                         {"map_pages_missing", report.map.missing_pages},
                         {"unproven_blocks", report.map.unproven_blocks},
                         {"newly_lost_blocks", report.map.newly_lost_blocks}},
                        report.map.ranges);
  }
  print_damage(output, report.damage);
  for (const std::string& note : report.notes) print_line(output, note);
  if (report.blocks_changed == 0) {
    return print_verdict(output, report.notes.empty()
                                     ? "No damage, so nothing was written"
                                     : "The metadata is sound, so nothing was written");
  }
  print_map_outcome(output, report.map);
  const char* loss = report.lost_data() ? "with LOSS OF DATA" : "with no known loss of data";
  if (dry_run) {
    print_verdict(output, fmt::format("A repair would change {} blocks, {}. Nothing was written",
                                      report.blocks_changed, loss));
  } else {
    print_verdict(output, fmt::format("Repaired {}. Until the volume is started, --revert {} puts "
                                      "back the {} blocks that changed",
                                      loss, report.undo_path.value_or(""), report.blocks_changed));
  }
}

void print_reverted(const Output& output, uint64_t blocks, bool dry_run) {
  if (output.json) return print_object(output, {{"dry_run", dry_run}, {"blocks_changed", blocks}});
  print_verdict(output, fmt::format("{} blocks {} as they were before the repair", blocks,
                                    dry_run ? "would be" : "are"));
}

}  // namespace dedup
