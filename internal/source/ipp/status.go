package ipp

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/OpenPrinting/goipp"
)

const (
	checkPath   = "; check the uri's path (often /ipp/print, or /printers/QUEUE on CUPS)"
	allowAccess = "; let this host read its attributes without signing in"
)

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
	return errors.Is(err, ippStatus(goipp.StatusErrorVersionNotSupported)) ||
		errors.Is(err, ippStatus(goipp.StatusErrorBadRequest)) ||
		errors.Is(err, httpStatus(http.StatusBadRequest))
}
