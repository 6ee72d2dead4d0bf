package doctor

import (
	"context"
	"slices"

	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/pushclient"
)

const resolversAndShares = "a resolver on the proxy's machine sees shared links only with Client Subnet, or with a share to lo"

// isShared reports whether the domain is a share's source, or is made of some.
func (w *walk) isShared() bool {
	if w.Plan == nil {
		return false
	}
	return w.Config.HasOnlyShares() || slices.ContainsFunc(w.Plan.Feeds, func(f plan.Feed) bool { return f.Shared && f.From.Equal(w.domain) })
}

// needsNoResolver reports whether clients reach the domain by a share, and the
// user has named no resolver that they use as well.
func (w *walk) needsNoResolver() bool { return w.isShared() && len(w.Client.Resolvers) == 0 }

// lacksClientCertificate reports whether the running proxy would turn us away
// from its TLS listeners, as it should.
func (w *walk) lacksClientCertificate() bool {
	return w.Running != nil && w.Config.TLS.ClientCA != "" && len(w.Client.TLS.Certificates) == 0 && w.Client.TLS.GetClientCertificate == nil
}

// runningProxy does not ask the DNS listener, whose rules may hide the domain
// from this machine.
func (w *walk) runningProxy(ctx context.Context) (string, *fault) {
	if !w.Running.Serves(ctx, w.domain) {
		return "", &fault{"the running proxy does not serve the domain", "reload it with SIGHUP, and read its log"}
	}
	finding := "runs on this machine"
	if w.Running.DNS.IsValid() {
		finding += ", DNS on " + w.Running.DNS.String()
	}
	if w.Running.TLS.IsValid() {
		finding += ", DNS Push on " + w.Running.TLS.String()
	}
	return finding, nil
}

func (w *walk) subscribeAsOperator(ctx context.Context) (string, *fault) {
	operator, _ := pushclient.New(w.Running.ClientOptions()) // no pin to be wrong
	defer operator.Close()
	return w.subscribeWith(ctx, operator)
}
