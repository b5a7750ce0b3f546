// SPDX-License-Identifier: GPL-2.0-or-later
#include "etcd/client.hpp"

#include <curl/curl.h>
#include <dm-dedup/settings.h>
#include <fcntl.h>
#include <fmt/format.h>
#include <fmt/ranges.h>
#include <openssl/evp.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <nlohmann/json.hpp>
#include <sstream>
#include <system_error>
#include <thread>
#include <utility>

#include "base/descriptor.hpp"
#include "base/text.hpp"

namespace dedup::cluster {
namespace {

constexpr size_t kMostEndpoints = 16;
constexpr size_t kScanPage = 512;
constexpr size_t kLargestAnswer = 64 << 20;
constexpr size_t kLongestQuote = 200;
constexpr long kConnectSeconds = 3;
constexpr long kRequestSeconds = 15;
// Long enough for an election.
constexpr std::chrono::seconds kPatience(10);
constexpr std::chrono::milliseconds kPause(200);

[[noreturn]] void reject_answer() { throw EtcdError("etcd's answer makes no sense"); }

unsigned char* raw(std::string& text) { return reinterpret_cast<unsigned char*>(text.data()); }

std::string to_base64(std::string bytes) {
  std::string text((bytes.size() + 2) / 3 * 4 + 1, '\0');
  text.resize(EVP_EncodeBlock(raw(text), raw(bytes), static_cast<int>(bytes.size())));
  return text;
}

std::string from_base64(std::string text) {
  std::string bytes(text.size(), '\0');
  const int size = EVP_DecodeBlock(raw(bytes), raw(text), static_cast<int>(text.size()));
  const int padding = text.ends_with("==") ? 2 : text.ends_with('=') ? 1 : 0;
  if (size < padding) reject_answer();
  bytes.resize(size - padding);
  return bytes;
}

// The gateway leaves out whatever is zero or empty, and quotes large numbers.
const Json& field_of(const Json& object, const char* name) {
  static const Json kNothing;
  const auto found = object.find(name);
  return found != object.end() ? *found : kNothing;
}

std::string text_of(const Json& object, const char* name) {
  const Json& field = field_of(object, name);
  if (!field.is_null() && !field.is_string()) reject_answer();
  return field.is_null() ? "" : field.get<std::string>();
}

uint64_t number_of(const Json& object, const char* name) {
  const std::string digits = text_of(object, name);
  __u64 number = 0;
  if (!digits.empty() && !dd_parse_number(digits.c_str(), &number)) reject_answer();
  return number;
}

std::vector<Record> records_of(const Json& range) {
  // An answer of another shape must not pass for "no such key".
  if (!range.is_object()) reject_answer();
  std::vector<Record> records;
  for (const Json& pair : field_of(range, "kvs")) {
    records.push_back({from_base64(text_of(pair, "key")), from_base64(text_of(pair, "value")),
                       number_of(pair, "create_revision"), number_of(pair, "mod_revision")});
    if (records.back().key.empty() || !records.back().exists()) reject_answer();
  }
  return records;
}

Json range_json(const KeyRange& range) {
  if (range.end.empty()) return {{"key", to_base64(range.first)}};
  return {{"key", to_base64(range.first)}, {"range_end", to_base64(range.end)}};
}

Json conditions_of(const Transaction& transaction) {
  Json conditions = Json::array();
  const auto expect_value = [&](const std::string& key, const std::string& value) {
    conditions.push_back(
        {{"key", to_base64(key)}, {"target", "VALUE"}, {"value", to_base64(value)}});
  };
  for (const auto& [key, record] : transaction.expected) {
    conditions.push_back({{"key", to_base64(key)},
                          {"target", "MOD"},
                          {"mod_revision", std::to_string(record.modified)}});
    if (!record.value.empty()) expect_value(key, record.value);
  }
  for (const auto& [key, value] : transaction.expected_values) expect_value(key, value);
  for (const KeyRange& range : transaction.expected_empty) {
    conditions.push_back(range_json(range));
    conditions.back().update({{"target", "MOD"}, {"mod_revision", "0"}});
  }
  return conditions;
}

Json operations_of(const Transaction& transaction) {
  Json operations = Json::array();
  if (transaction.dropped) {
    operations.push_back({{"request_delete_range", range_json(*transaction.dropped)}});
  }
  for (const auto& [key, value] : transaction.changes) {
    Json request{{"key", to_base64(key)}};
    if (value) request["value"] = to_base64(*value);
    operations.push_back({{value ? "request_put" : "request_delete_range", std::move(request)}});
  }
  return operations;
}

void check_endpoint(const std::string& endpoint) {
  const size_t host = endpoint.starts_with("https://")  ? 8
                      : endpoint.starts_with("http://") ? 7
                                                        : 0;
  const auto is_allowed = [](unsigned char c) {
    return c < 0x80 && (isalnum(c) != 0 || std::string_view("-._:[]").find(static_cast<char>(c)) !=
                                               std::string_view::npos);
  };
  const std::unique_ptr<CURLU, void (*)(CURLU*)> url(curl_url(), curl_url_cleanup);
  if (host == 0 || endpoint.size() == host ||
      !std::ranges::all_of(endpoint.substr(host), is_allowed) ||
      curl_url_set(url.get(), CURLUPART_URL, endpoint.c_str(), 0) != CURLUE_OK) {
    throw UsageError(
        fmt::format("'{}' is no endpoint of etcd: write https://HOST:PORT or http://HOST:PORT",
                    endpoint.substr(0, 100)));
  }
}

// On one line, and harmless to a terminal.
std::string quote_of(const std::string& text) {
  std::istringstream words(text.substr(0, kLongestQuote));
  std::string line;
  for (std::string word; words >> word;) line += (line.empty() ? "" : " ") + word;
  return printable(line);
}

// The gateway refuses in JSON, but etcd's own HTTP server and a proxy do in any text.
std::string refusal_in(long status, const std::string& body) {
  const Json refusal = Json::parse(body, nullptr, false);
  for (const char* name : {"message", "error"}) {
    const Json& words = field_of(refusal, name);
    if (words.is_string()) return quote_of(words.get<std::string>());
  }
  const std::string quote = quote_of(body);
  return fmt::format("HTTP status {}{}{}{}", status, quote.empty() ? "" : ": ", quote,
                     status == 404 ? ": is --enable-grpc-gateway on?" : "");
}

// libcurl does not say why it cannot use a file.
std::string unreadable_files(const Contact& contact) {
  std::string causes;
  for (const std::string* path : {&contact.ca_file, &contact.certificate_file, &contact.key_file}) {
    if (path->empty() || FileDescriptor(open(path->c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK)))
      continue;
    const int code = errno;
    causes += fmt::format(". Cannot read {}: {}", *path, std::generic_category().message(code));
  }
  return causes;
}

std::string advice_for(const std::string& refusal) {
  if (refusal.find("space exceeded") != std::string::npos) {
    return ": compact and defragment etcd or raise its quota, then run etcdctl alarm disarm";
  }
  if (refusal.find("too many operations") != std::string::npos ||
      refusal.find("too large") != std::string::npos ||
      refusal.find("larger than max") != std::string::npos) {
    return ": give etcd its default limits or higher";
  }
  return {};
}

}  // namespace

void Contact::check() const {
  if (endpoints.empty() || endpoints.size() > kMostEndpoints) {
    throw UsageError(fmt::format("--etcd takes 1 to {} endpoints", kMostEndpoints));
  }
  if (certificate_file.empty() != key_file.empty()) {
    throw UsageError("--cert and --key go together");
  }
  for (const std::string& endpoint : endpoints) {
    check_endpoint(endpoint);
    if (endpoint.starts_with("http://") && !(ca_file + certificate_file).empty()) {
      throw UsageError(
          fmt::format("'{}' would not use the certificates: write https://", endpoint));
    }
  }
}

KeyRange KeyRange::under(const std::string& prefix) {
  KeyRange range{prefix, prefix};
  ++range.end.back();
  return range;
}

class Etcd::Connection {
 public:
  struct Answer {
    CURLcode code = CURLE_OK;
    long status = 0;
    std::string text{};  // the body, or why there is none
  };

  explicit Connection(const Contact& contact) {
    if (!handle_) throw Error("Cannot set up libcurl");
    set(CURLOPT_NOSIGNAL, 1L);
    // Whatever the environment says, only the endpoints are spoken to.
    set(CURLOPT_PROXY, "");
    set(CURLOPT_HTTP_VERSION, long{CURL_HTTP_VERSION_1_1});
    set(CURLOPT_CONNECTTIMEOUT, kConnectSeconds);
    set(CURLOPT_TIMEOUT, kRequestSeconds);
    set(CURLOPT_HTTPHEADER, headers_.get());
    set(CURLOPT_ERRORBUFFER, reason_.data());
    set(CURLOPT_WRITEFUNCTION, &receive);
    if (!contact.ca_file.empty()) {
      set(CURLOPT_CAINFO, contact.ca_file.c_str());
      set(CURLOPT_CAPATH, static_cast<const char*>(nullptr));
    }
    if (!contact.certificate_file.empty()) {
      set(CURLOPT_SSLCERT, contact.certificate_file.c_str());
      set(CURLOPT_SSLKEY, contact.key_file.c_str());
    }
  }

  Answer post(const std::string& url, const std::string& body) {
    Answer answer;
    reason_[0] = 0;
    set(CURLOPT_URL, url.c_str());
    set(CURLOPT_POSTFIELDS, body.c_str());
    set(CURLOPT_WRITEDATA, &answer.text);
    answer.code = curl_easy_perform(handle_.get());
    curl_easy_getinfo(handle_.get(), CURLINFO_RESPONSE_CODE, &answer.status);
    if (answer.code != CURLE_OK) {
      answer.text = reason_[0] != 0 ? reason_.data() : curl_easy_strerror(answer.code);
    }
    return answer;
  }

 private:
  template <typename T>
  void set(CURLoption option, T value) {
    const CURLcode code = curl_easy_setopt(handle_.get(), option, value);
    if (code != CURLE_OK) throw Error(fmt::format("libcurl: {}", curl_easy_strerror(code)));
  }

  static size_t receive(const char* bytes, size_t, size_t count, void* destination) {
    auto& text = *static_cast<std::string*>(destination);
    if (text.size() + count > kLargestAnswer) return 0;
    text.append(bytes, count);
    return count;
  }

  std::array<char, CURL_ERROR_SIZE> reason_{};
  std::unique_ptr<curl_slist, void (*)(curl_slist*)> headers_{
      curl_slist_append(curl_slist_append(nullptr, "Content-Type: application/json"), "Expect:"),
      curl_slist_free_all};
  std::unique_ptr<CURL, void (*)(CURL*)> handle_{curl_easy_init(), curl_easy_cleanup};
};

Etcd::Etcd(Contact contact) : contact_(std::move(contact)) {
  static const CURLcode kReady = curl_global_init(CURL_GLOBAL_DEFAULT);
  if (kReady != CURLE_OK) throw Error(fmt::format("libcurl: {}", curl_easy_strerror(kReady)));
  contact_.check();
  connection_ = std::make_unique<Connection>(contact_);
}

Etcd::~Etcd() = default;

std::string Etcd::post(const std::string& path, const std::string& body) {
  const auto deadline = std::chrono::steady_clock::now() + kPatience;
  while (true) {
    std::vector<std::string> failures;
    bool may_pass = false;
    for (const size_t count = contact_.endpoints.size(); failures.size() < count;
         endpoint_ = (endpoint_ + 1) % count) {
      const std::string& endpoint = contact_.endpoints[endpoint_];
      Connection::Answer answer = connection_->post(endpoint + path, body);
      if (answer.code == CURLE_OK && answer.status == 200) return std::move(answer.text);
      if (answer.code == CURLE_OK) {
        answer.text = refusal_in(answer.status, answer.text);
        const std::string advice = advice_for(answer.text);
        if (!advice.empty())
          throw EtcdError(fmt::format("{}: {}{}", endpoint, answer.text, advice));
        may_pass |= answer.status >= 500 || answer.status == 408;
      }
      may_pass |= answer.code == CURLE_OPERATION_TIMEDOUT;
      failures.push_back(fmt::format("{}: {}", endpoint, answer.text));
    }
    if (!may_pass || std::chrono::steady_clock::now() >= deadline) {
      throw EtcdError(fmt::format("Cannot reach etcd ({}){}", fmt::join(failures, "; "),
                                  unreadable_files(contact_)));
    }
    std::this_thread::sleep_for(kPause);
  }
}

Json Etcd::call(const std::string& path, const Json& request) {
  const std::string body = request.dump();
  ++traffic_.requests;
  const std::string text = post(path, body);
  traffic_.bytes += body.size() + text.size();
  Json answer = Json::parse(text, nullptr, false);
  if (!field_of(answer, "header").is_object()) reject_answer();
  const uint64_t identity = std::exchange(identity_, number_of(answer["header"], "cluster_id"));
  const uint64_t revision = std::exchange(revision_, number_of(answer["header"], "revision"));
  if (identity != identity_ || revision > revision_) ++breaks_;
  return answer;
}

std::vector<std::vector<Record>> Etcd::read(std::span<const KeyRange> ranges) {
  std::vector<std::vector<Record>> found;
  while (found.size() < ranges.size()) {
    Json reads = Json::array();
    for (size_t i = found.size(); i < ranges.size() && reads.size() < kMostOperations; ++i) {
      reads.push_back({{"request_range", range_json(ranges[i])}});
    }
    const Json answer = call("/v3/kv/txn", {{"success", reads}});
    if (field_of(answer, "responses").size() != reads.size()) reject_answer();
    for (const Json& response : answer["responses"])
      found.push_back(records_of(field_of(response, "response_range")));
  }
  return found;
}

std::vector<Record> Etcd::get(std::span<const std::string> keys) {
  std::vector<KeyRange> ranges;
  for (const std::string& key : keys) ranges.push_back({key, ""});
  std::vector<Record> records;
  for (const std::vector<Record>& found : read(ranges))
    records.push_back(found.empty() ? Record{keys[records.size()]} : found.front());
  return records;
}

std::vector<Record> Etcd::get_ranges(std::span<const KeyRange> ranges) {
  std::vector<Record> records;
  for (const std::vector<Record>& found : read(ranges))
    records.insert(records.end(), found.begin(), found.end());
  return records;
}

std::vector<Record> Etcd::page(const KeyRange& range, size_t most) {
  Json request = range_json(range);
  request["limit"] = std::to_string(most);
  const Json answer = call("/v3/kv/range", request);
  traffic_.keys_walked += number_of(answer, "count");
  return records_of(answer);
}

void Etcd::scan(KeyRange range, const std::function<void(const Record&)>& visit) {
  while (true) {
    const std::vector<Record> records = page(range, kScanPage);
    for (const Record& record : records) visit(record);
    if (records.size() < kScanPage) return;
    range.first = records.back().key + '\0';
  }
}

std::optional<uint64_t> Etcd::commit(const Transaction& transaction) {
  const Json answer = call("/v3/kv/txn", {{"compare", conditions_of(transaction)},
                                          {"success", operations_of(transaction)}});
  ++traffic_.transactions;
  if (field_of(answer, "succeeded") == true) return number_of(answer["header"], "revision");
  ++traffic_.conflicts;
  return std::nullopt;
}

}  // namespace dedup::cluster
