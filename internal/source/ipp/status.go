package ipp

import (
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/OpenPrinting/goipp"
)

const (
	checkPath   = "; check the uri's path (often /ipp/print, or /printers/QUEUE on CUPS)"
	allowAccess = "; let this host read its attributes without signing in"
)

// What an error of [Describe] says of the printer, by [errors.Is]. One that is
// neither means that it took no connection.
var (
	// ErrUnready is a printer that is there, but gave no description this time.
	ErrUnready = errors.New("the printer is not ready")
	// ErrWithdrawn is an answer that rules the printer out: no such queue, a queue
	// that is not shared, or another key than the pinned one.
	ErrWithdrawn = errors.New("the printer is withdrawn")
)

// A failure is an error of one of those kinds, which adds nothing to its text.
type failure struct{ cause, kind error }

func (f failure) Error() string   { return f.cause.Error() }
func (f failure) Unwrap() []error { return []error{f.cause, f.kind} }

// classify takes an error that came after a connection was made.
func classify(err error) error {
	switch {
	case errors.Is(err, ErrWithdrawn):
		return err
	case isAny(err, ippStatus(goipp.StatusErrorNotFound), ippStatus(goipp.StatusErrorGone), httpStatus(http.StatusNotFound), httpStatus(http.StatusGone)):
		return failure{err, ErrWithdrawn}
	}
	return failure{err, ErrUnready}
}

func isAny(err error, targets ...error) bool {
	return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
}

// httpStatus is a refusal at the HTTP layer.
type httpStatus int

func (s httpStatus) Error() string {
	text := fmt.Sprintf("the printer answered HTTP %d %s", int(s), http.StatusText(int(s)))
	switch {
	case s/100 == 3:
		return text + "; redirects are not followed, so set uri to the printer's own address"
	case s == http.StatusUnauthorized || s == http.StatusForbidden:
		return text + allowAccess
	case s == http.StatusUpgradeRequired:
		return text + "; use ipps://"
	case s == http.StatusBadRequest:
		return text + "; CUPS says so to a host name that it does not know: add the name to ServerAlias in cupsd.conf, or use an address in uri"
	case s/100 == 4:
		return text + checkPath
	}
	return text
}

// ippStatus is a refusal at the IPP layer (RFC 8011 Appendix B).
type ippStatus goipp.Status

func (s ippStatus) Error() string {
	text := "the printer answered " + goipp.Status(s).String()
	switch goipp.Status(s) {
	case goipp.StatusErrorNotFound, goipp.StatusErrorBadRequest:
		return text + checkPath
	case goipp.StatusErrorForbidden, goipp.StatusErrorNotAuthenticated, goipp.StatusErrorNotAuthorized:
		return text + allowAccess
	}
	return text
}

func isRefusal(err error) bool {
	return errors.As(err, new(httpStatus)) || errors.As(err, new(ippStatus))
}

// refusesVersion reports whether err is one of the ways in which an IPP/1.1
// printer turns down IPP/2.0.
func refusesVersion(err error) bool {
	return isAny(err, errHungUp, errCutShort,
		ippStatus(goipp.StatusErrorVersionNotSupported), ippStatus(goipp.StatusErrorBadRequest), ippStatus(goipp.StatusErrorInternal),
		httpStatus(http.StatusBadRequest), httpStatus(http.StatusInternalServerError), httpStatus(http.StatusHTTPVersionNotSupported))
}
