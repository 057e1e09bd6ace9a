"""The algorithms of Wang, Ng and Haskell: eTSSO-QML, eTSSO-Q and TSSO-QML."""
