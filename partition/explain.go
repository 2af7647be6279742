package partition

import "github.com/icdn-go/icdn/ndn"

// Explainer is a strategy that can tell `icdnd locate` and the live page what it would do.
type Explainer interface {
	// Explain lists a name's candidates in the order in which they would be asked.
	Explain(name ndn.Name) []Ranked
}

// Ranked is one place from which a name could be fetched.
type Ranked struct {
	// Upstream is a node's name or an origin's address.
	Upstream string `json:"upstream"`
	// Role is a word such as "hot", "rp" or "origin".
	Role string `json:"role"`
	// CostMS is what the strategy ranks by, or 0.
	CostMS float64 `json:"cost_ms"`
	Reason string  `json:"reason"`
}
