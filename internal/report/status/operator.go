package status

import "net/http"

// ForOperator returns the routes without the checks on address and Host, for a
// listener that admits only the operator and that no browser can reach.
func (h *Handler) ForOperator() http.Handler { return h.mux }
