// Three threads price an order each, and all fail. `treefall tree` joins their reports again.
#include <treefall/treefall.h>

#include <iostream>
#include <map>
#include <stdexcept>
#include <string>

double PriceOf(const std::string& sku) {
  static const std::map<std::string, double> prices = {{"tea", 4.5}};
  return prices.at(sku);
}

double LineTotal(const std::string& sku, const std::string& quantity) {
  try {
    return PriceOf(sku) * std::stoi(quantity);
  } catch (const std::out_of_range&) {
    std::throw_with_nested(std::runtime_error("no price for " + sku));
  }
}

int main() {
  treefall::Options options;
  options.release = "1.4.2";
  treefall::Init(options);

  treefall::ThreadGroup threads;
  threads.Spawn("ann", [] { LineTotal("cup", "1"); });
  threads.Spawn("bo", [] { LineTotal("saucer", "2"); });
  threads.Spawn("cy", [] { LineTotal("tea", "many"); });
  try {
    threads.Join();
  } catch (const treefall::ExceptionGroup& group) {
    for (const treefall::Member& member : group) {
      std::cout << treefall::Capture(member).value_or("") << "\n";
    }
  }
  return treefall::Flush(std::chrono::seconds(60)) ? 0 : 1;
}
