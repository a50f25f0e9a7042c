<!-- The site daemon as a Windows service, for the wrapper WinSW 2. See docs/windows-and-macos.md. -->
<service>
  <id>aliquot-site</id>
  <name>Aliquot site daemon</name>
  <description>Answers approved studies with synthetic rows. It only dials out.</description>
  <executable>%BASE%\venv\Scripts\aliquot.exe</executable>
  <arguments>site run</arguments>
  <!-- Only the account that made the home can open it, so the service must log on as that account. -->
  <env name="ALIQUOT_HOME" value="C:\Users\aliquot-site\.aliquot"/>
  <startmode>Automatic</startmode>
  <delayedAutoStart>true</delayedAutoStart>
  <!-- It outlasts network trouble by itself. What stops it three times needs the steward. -->
  <onfailure action="restart" delay="10 sec"/>
  <onfailure action="restart" delay="1 min"/>
  <onfailure action="none"/>
  <resetfailure>1 day</resetfailure>
  <!-- The wrapper stops it with Ctrl-C. -->
  <stopparentprocessfirst>true</stopparentprocessfirst>
  <stoptimeout>30 sec</stoptimeout>
  <logpath>C:\Users\aliquot-site\logs</logpath>
  <log mode="roll-by-size">
    <sizeThreshold>10240</sizeThreshold>
    <keepFiles>8</keepFiles>
  </log>
</service>
